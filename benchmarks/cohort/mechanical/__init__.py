"""Pairs whose motion comes from scikit-fem, a finite-element code that is not ours.

They share no mechanics with the phantom. The elements are cubes, the tissue is hyperelastic and
uneven, ligaments tie the cervix to the pelvic wall, and the hollow organs hold a fluid.
"""
