"""Corotational linear elasticity: ψ = μ |F − R|² + λ/2 (tr S − 3)², where F = R S."""

import numpy as np

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_common.compiled import compiled_fast
from phantomfit_phantom.meshing import tetrahedra


class Elements:
    """The elastic body of a model. Its stiffness couples the node pairs in `edges` (e, 2)."""

    def __init__(self, tets: Indices, young: Array, poisson: float) -> None:
        self._tets = np.ascontiguousarray(tets, np.int64)
        self._lame = np.outer(young / (1 + poisson), [0.5, poisson / (1 - 2 * poisson)])
        pairs = self._tets[:, tetrahedra.EDGES]
        base = int(tets.max()) + 1
        keys, slots = np.unique(pairs.min(axis=2) * base + pairs.max(axis=2), return_inverse=True)
        self.edges = np.stack(np.divmod(keys, base), axis=1)
        self._slots = slots.reshape(-1, 6)
        self._states = np.empty((len(tets), 20))

    def set_rest(self, rest: Array) -> None:
        volumes = tetrahedra.volumes(rest, self._tets)
        self._shapes = tetrahedra.volume_gradients(rest, self._tets) / volumes[:, None, None]
        self._moduli = self._lame * volumes[:, None]

    def energy(self, nodes: Array, gradient: Array) -> float:
        """The energy at `nodes`. Its gradient is added to `gradient`; both are (n, 3)."""
        return _energy(nodes, self._tets, self._shapes, self._moduli, self._states, gradient)

    def inverted(self) -> int:
        """How many elements were inside out at the last `energy`."""
        return int(np.count_nonzero(self._states[:, 19] <= 0))

    def stiffness(self, diagonal: Array) -> Array:
        """Blocks (e, 3, 3) of the Hessian at the last `energy`; adds its diagonal (n, 3, 3).

        Compression gives an element negative stiffness against turning. That part is left out,
        which keeps the matrix positive; keeping it did not save steps.
        """
        blocks = np.zeros((len(self.edges), 3, 3))
        _stiffness(
            self._tets, self._slots, self._shapes, self._moduli, self._states, diagonal, blocks
        )
        return blocks


@compiled_fast
def _energy(
    nodes: Array, tets: Indices, shapes: Array, moduli: Array, states: Array, gradient: Array
) -> float:
    """Each row of `states` receives F, R, tr S and det F.

    t = tr S is the largest root of (t² − |F|²)² − 8 t det F − 4 |cof F|², and R is its derivative
    by F. That needs no decomposition, and holds for inverted elements too.
    """
    f, cof, left = np.empty((3, 3)), np.empty((3, 3)), np.empty((3, 3))
    total = 0.0
    for e in range(len(tets)):
        n0, n1, n2, n3 = tets[e, 0], tets[e, 1], tets[e, 2], tets[e, 3]
        for i in range(3):
            x = nodes[n0, i]
            a, b, c = nodes[n1, i] - x, nodes[n2, i] - x, nodes[n3, i] - x
            for j in range(3):
                f[i, j] = a * shapes[e, 1, j] + b * shapes[e, 2, j] + c * shapes[e, 3, j]
        squares = cof_squares = 0.0
        for i in range(3):
            p, q = (i + 1) % 3, (i + 2) % 3
            for j in range(3):
                r, s = (j + 1) % 3, (j + 2) % 3
                cof[i, j] = f[p, r] * f[q, s] - f[p, s] * f[q, r]
                left[i, j] = f[i, 0] * f[j, 0] + f[i, 1] * f[j, 1] + f[i, 2] * f[j, 2]
                squares += f[i, j] ** 2
                cof_squares += cof[i, j] ** 2
        det = f[0, 0] * cof[0, 0] + f[0, 1] * cof[0, 1] + f[0, 2] * cof[0, 2]

        trace = np.sqrt(squares + 2 * np.sqrt(3 * cof_squares))  # an upper bound
        for _ in range(50):
            gap = trace * trace - squares
            step = (gap * gap - 8 * det * trace - 4 * cof_squares) / (4 * trace * gap - 8 * det)
            if not step > 0:
                break
            trace -= step
            if step < 1e-7:
                break
        scale = 1 / max(trace * (trace * trace - squares) - 2 * det, 1e-12)

        mu, lam = moduli[e, 0], moduli[e, 1]
        total += mu * (squares - 2 * trace + 3) + lam / 2 * (trace - 3) ** 2
        pressure = lam * (trace - 3) - 2 * mu
        states[e, 18], states[e, 19] = trace, det
        for i in range(3):
            a = b = c = 0.0
            for j in range(3):
                cubed = left[i, 0] * f[0, j] + left[i, 1] * f[1, j] + left[i, 2] * f[2, j]
                turn = scale * (
                    (trace * trace + squares) * f[i, j] + 2 * (trace * cof[i, j] - cubed)
                )
                states[e, 3 * i + j], states[e, 9 + 3 * i + j] = f[i, j], turn
                stress = 2 * mu * f[i, j] + pressure * turn
                a += stress * shapes[e, 1, j]
                b += stress * shapes[e, 2, j]
                c += stress * shapes[e, 3, j]
            gradient[n0, i] -= a + b + c
            gradient[n1, i] += a
            gradient[n2, i] += b
            gradient[n3, i] += c
    return total


@compiled_fast
def _least_eigenvalue(m: Array) -> float:
    """Of a symmetric 3 × 3 matrix, by the trigonometric solution of its cubic."""
    mean = (m[0, 0] + m[1, 1] + m[2, 2]) / 3
    a, b, c = m[0, 0] - mean, m[1, 1] - mean, m[2, 2] - mean
    x, y, z = m[1, 2], m[0, 2], m[0, 1]
    radius = np.sqrt((a * a + b * b + c * c + 2 * (x * x + y * y + z * z)) / 6) + 1e-30
    cosine = (a * b * c + 2 * x * y * z - a * x * x - b * y * y - c * z * z) / (2 * radius**3)
    return float(mean - 2 * radius * np.cos(np.arccos(min(1.0, max(-1.0, -cosine))) / 3))


@compiled_fast
def _stiffness(
    tets: Indices,
    slots: Indices,
    shapes: Array,
    moduli: Array,
    states: Array,
    diagonal: Array,
    blocks: Array,
) -> None:
    """K_ab = 2μ (g_a · g_b) I + λ q_a q_bᵀ + [q_a]ᵀ W [q_b], with shape gradients g and q = R g.

    [q] is the cross product with q, and W = (λ (tr S − 3) − 2μ) (tr S − F Rᵀ)⁻¹.
    """
    m, w, q, wq = np.empty((3, 3)), np.empty((3, 3)), np.empty((4, 3)), np.empty((4, 3, 3))
    k = np.empty((3, 3))
    for e in range(len(tets)):
        mu, lam, trace = moduli[e, 0], moduli[e, 1], states[e, 18]
        pressure = lam * (trace - 3) - 2 * mu
        for i in range(3):
            r0, r1, r2 = states[e, 9 + 3 * i], states[e, 10 + 3 * i], states[e, 11 + 3 * i]
            for j in range(3):
                m[i, j] = -(
                    r0 * states[e, 3 * j] + r1 * states[e, 3 * j + 1] + r2 * states[e, 3 * j + 2]
                )
            m[i, i] += trace
            for a in range(4):
                q[a, i] = r0 * shapes[e, a, 0] + r1 * shapes[e, a, 1] + r2 * shapes[e, a, 2]
        least = _least_eigenvalue(m)
        shift = max(-pressure / mu - least, 1e-3 - least, 0.0)
        for i in range(3):
            m[i, i] += shift
        for i in range(3):
            u, v = (i + 1) % 3, (i + 2) % 3
            for j in range(3):
                r, s = (j + 1) % 3, (j + 2) % 3
                w[i, j] = m[u, r] * m[v, s] - m[u, s] * m[v, r]
        scale = pressure / (m[0, 0] * w[0, 0] + m[0, 1] * w[0, 1] + m[0, 2] * w[0, 2])
        for b in range(4):
            for i in range(3):
                for j in range(3):
                    r, s = (j + 1) % 3, (j + 2) % 3
                    wq[b, i, j] = scale * (w[i, r] * q[b, s] - w[i, s] * q[b, r])

        edge = 0
        for a in range(4):
            for b in range(a, 4):
                shear = 2 * mu * (q[a, 0] * q[b, 0] + q[a, 1] * q[b, 1] + q[a, 2] * q[b, 2])
                for i in range(3):
                    u, v = (i + 1) % 3, (i + 2) % 3
                    for j in range(3):
                        k[i, j] = (
                            lam * q[a, i] * q[b, j] + q[a, v] * wq[b, u, j] - q[a, u] * wq[b, v, j]
                        )
                    k[i, i] += shear
                if a == b:
                    for i in range(3):
                        for j in range(3):
                            diagonal[tets[e, a], i, j] += k[i, j]
                else:
                    forward = tets[e, a] < tets[e, b]
                    for i in range(3):
                        for j in range(3):
                            blocks[slots[e, edge], i, j] += k[i, j] if forward else k[j, i]
                    edge += 1
