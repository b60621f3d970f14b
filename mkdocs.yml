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
  - Tutorials:
      - first-steps.md
      - notebooks.md
  - How-to guides:
      - vqe.md
      - correction.md
      - chemistry.md
      - excited-states.md
      - pyscf.md
      - hardware.md
      - bill.md
      - mitigation.md
      - lattices.md
      - checkpoints.md
      - saving.md
      - bits.md
      - plots.md
      - schemes.md
      - processes.md
      - contributing.md
  - Explanation:
      - how-it-works.md
      - planning.md
      - fitted-rotations.md
      - error-bars.md
      - mitigation-methods.md
      - vqe-method.md
      - pyscf-method.md
      - architecture.md
  - Measured figures:
      - shots.md
      - rdm-figures.md
      - mitigation-figures.md
      - lattice-figures.md
      - bill-figures.md
      - vqe-figures.md
      - correction-figures.md
      - chemistry-figures.md
      - speed.md
      - paper.md
  - Reference:
      - glossary.md
      - conventions.md
      - symmetries.md
      - inputs.md
      - scheme-reference.md
      - mitigation-reference.md
      - backends.md
      - circuits.md
      - limits.md
      - file-format.md
      - checkpoint-format.md
      - api.md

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
