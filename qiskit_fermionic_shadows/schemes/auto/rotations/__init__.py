"""Settings that read the occupations of rotated orbitals, optimised for a prior of the state.

``problem`` writes the observables as vectors in a ``space``. ``state_information`` gives a ``prior``, a short
list of determinants, and ``covariance`` the operators' covariances on it. ``design`` chooses the rotations
(``rotation_search``) and the exact ``weights`` of least variance. ``splitter`` refits them to the shots.
A wrong prior costs shots and never causes bias, since the weights add up to the observables on every state.
"""
