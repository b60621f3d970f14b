site_name: qiskit-fermionic-shadows
site_description: A Qiskit estimator for energies and reduced density matrices of fermionic systems
strict: true
# The built site opens from disk, and loads nothing from the network.
use_directory_urls: false

exclude_docs: |
  *.py
  __pycache__/

theme:
  name: readthedocs
  highlightjs: false

nav:
  - Overview: index.md
  - Begin:
      - start-ffsim.md
      - start-nature.md
      - how-it-works.md
      - error-bars.md
  - Calculate:
      - vqe.md
      - correction.md
      - rdms.md
      - pyscf.md
      - excited-states.md
      - lattices.md
      - bits.md
  - Use a device:
      - hardware.md
      - mitigation.md
      - checkpoints.md
  - Measured figures:
      - figures.md
      - rdm-figures.md
      - chemistry-figures.md
      - speed.md
  - Reference:
      - inputs.md
      - backends.md
      - schemes.md
      - file-format.md
      - checkpoint-format.md
      - api.md
      - architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - fenced_code
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            extensions: [docs/fenced_examples.py]
            filters: ["!^_", "^__add__$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
