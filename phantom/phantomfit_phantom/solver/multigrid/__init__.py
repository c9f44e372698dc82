"""Solves the stiffness equations approximately, in a time proportional to the mesh's size.

Conjugate gradients are preconditioned by a V-cycle: a Gauss-Seidel sweep forward on each level on
the way down, a Cholesky factor at the coarsest, and a sweep backward on each on the way up. The
levels' nodes are numbered in one run, from the finest. On each level

    A = L + D + Lᵀ + C    L, D  the tissue's blocks below the diagonal and on it, with the springs
                          C     contact, Σ (w wᵀ) ⊗ (v vᵀ): see `ContactStiffness`
    D̂ = D + Ĉ             Ĉ     C, with each row's absolute sum on the diagonal
    E = Ĉ − C             the excess stiffness in the sweeps, which use only L and D̂

Contact thus stays out of the sparsity pattern, which depends on the mesh alone.
"""
