"""Rotated orbitals that give whole RDMs by least squares, fitted to a guess and to what is asked of them.

A setting rotates the orbitals of each spin apart, by a complex matrix, and reads the occupations. The parity
of any k of them is linear in the k-RDM, and every shot shows both particle numbers.

1. ``guess.py``: the guess is a classical simulation of the circuit, or the mixture of the determinants that a
   pilot has shown, with the device's reported faults mixed in.
2. ``demands.py``: elements, observables or sums of those become rows over the RDMs' coordinates.
3. ``search.py``: L-BFGS turns the rotations and moves their shares of the shots, to make the largest of the
   ``variances.py`` least. Sign changes of the modes (``data/orbits.py``) split large problems into blocks.
4. ``planning/rivals.py`` compares the result with the other settings of ``"auto"``, on the same guess.

``estimation/rotated_rdms.py`` then weighs the readings by the guess's covariances. Any such weights give the
right mean, so a wrong guess costs only shots.
"""
