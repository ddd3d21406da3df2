"""Large problems in float32, beside the `fori_loop` that a user would write for each.

The loop has a known step size and no stopping test. We get the defaults. Three things are compared:

- the time of a step, with `tol=0`;
- the time to the objective that our solve reaches at `tol=1e-3`, for each `stop`. The loop takes
  the fewest steps that get there, but at least 100;
- the working memory of the compiled program, in copies of `x`.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import timing
from sklearn.datasets import load_sample_image

from jaxprox import Status, minimize, projections, prox

TOL, LEAST_STEPS, MOST_STEPS = 1e-3, 100, 6400


class Case(NamedTuple):
    data: Any
    x0: Any
    problem: Callable  # data -> f, g
    loop: Callable  # data, x0 -> the first state, and a step; a state begins with x


def soft(x, threshold):
    if jnp.iscomplexobj(x):
        return x * jnp.maximum(1 - threshold * jax.lax.rsqrt(x.real**2 + x.imag**2 + 1e-30), 0)
    return x - jnp.clip(x, -threshold, threshold)


def shrink_singular_values(X, threshold):
    U, s, Vt = jnp.linalg.svd(X, full_matrices=False)
    return (U * jnp.maximum(s - threshold, 0)) @ Vt


def half_squares(r):
    return jnp.sum((r * r.conj()).real) / 2


def fista(f, shrink, x0):
    """For an `f` whose gradient has a Lipschitz constant of 1."""

    def step(state):
        x, y, t = state
        new, t_new = shrink(y - jax.grad(f)(y).conj()), (1 + jnp.sqrt(1 + 4 * t * t)) / 2
        return new, new + (t - 1) / t_new * (new - x), t_new

    return (x0, x0, jnp.float32(1)), step


def differences(x):
    return jnp.pad(x[1:] - x[:-1], ((0, 1), (0, 0))), jnp.pad(
        x[:, 1:] - x[:, :-1], ((0, 0), (0, 1))
    )


def divergence(p, q):
    """The last row of `p` and the last column of `q` are 0."""
    return p - jnp.pad(p[:-1], ((1, 0), (0, 0))) + q - jnp.pad(q[:, :-1], ((0, 0), (1, 0)))


def dual_step(p, q, x, sigma, weight):
    p, q = (v + sigma * d for v, d in zip((p, q), differences(x), strict=True))
    factor = jnp.minimum(weight * jax.lax.rsqrt(p * p + q * q), 1)
    return factor * p, factor * q


def photograph():
    return np.float32(load_sample_image("china.jpg").mean(axis=2)[100:356, 150:406] / 255)


def noise(shape, seed=0):
    return np.float32(np.random.default_rng(seed).standard_normal(shape))


def deconvolution(size=10**6):
    taps = np.exp(-(np.arange(-4, 5) ** 2) / 2, dtype=np.float32)
    blur = lambda x: jnp.convolve(x, taps / taps.sum(), "same")
    spikes = noise(size) * (np.random.default_rng(1).random(size) < 0.01)
    y, weight = blur(spikes) + 0.01 * noise(size, 2), 0.02
    f = lambda y: lambda x: half_squares(blur(x) - y)
    return Case(
        data=y,
        x0=jnp.zeros(size),
        problem=lambda y: (f(y), prox.l1(weight)),
        loop=lambda y, x0: fista(f(y), lambda v: soft(v, weight), x0),
    )


def denoising(weight):
    """Chambolle and Pock's method, with equal steps."""
    y, tau = jnp.asarray(photograph() + 0.1 * noise((256, 256))), 8**-0.5

    def loop(y, x0):
        def step(state):
            x, p, q = state
            new = (x + tau * (divergence(p, q) + y)) / (1 + tau)
            return new, *dual_step(p, q, 2 * new - x, tau, weight)

        return (x0, 0 * x0, 0 * x0), step

    g = prox.total_variation(weight, isotropic=True)
    return Case(data=y, x0=y, problem=lambda y: (lambda x: half_squares(x - y), g), loop=loop)


def deblurring(weight=0.005):
    """The method of Condat and Vũ, with `1/τ − 8σ = L/2`."""
    offsets = np.fft.fftfreq(256, 1 / 256) ** 2
    kernel = np.exp(-(offsets[:, None] + offsets) / 8)
    transfer = np.complex64(np.fft.rfft2(kernel / kernel.sum()))
    blur = lambda x: jnp.fft.irfft2(jnp.fft.rfft2(x) * transfer)
    y = blur(photograph()) + 0.01 * noise((256, 256))
    f = lambda y: lambda x: half_squares(blur(x) - y)

    def loop(y, x0):
        def step(state):
            x, p, q = state
            new = jnp.maximum(x - jax.grad(f(y))(x) + divergence(p, q), 0)
            return new, *dual_step(p, q, 2 * new - x, 1 / 16, weight)

        return (x0, 0 * x0, 0 * x0), step

    g = prox.total_variation(weight, isotropic=True) + projections.non_negative()
    return Case(data=y, x0=y, problem=lambda y: (f(y), g), loop=loop)


def haar(x, levels=3):
    """An orthonormal transform."""
    if levels == 0:
        return x
    a, b, c, d = x[::2, ::2], x[::2, 1::2], x[1::2, ::2], x[1::2, 1::2]
    coarse = haar((a + b + c + d) / 2, levels - 1)
    return jnp.block([[coarse, (a - b + c - d) / 2], [(a + b - c - d) / 2, (a - b - c + d) / 2]])


def mri(weight=0.01):
    frequencies = np.abs(np.fft.fftfreq(256))
    mask = (np.random.default_rng(1).random(256) < 0.25) | (frequencies < 0.04)
    sample = lambda x: mask[:, None] * jnp.fft.fft2(x, norm="ortho")
    image = photograph() * np.exp(1j * np.linspace(0, 1, 256), dtype=np.complex64)
    y = sample(image + 0.01 * (noise((256, 256)) + 1j * noise((256, 256), 2)))
    f = lambda y: lambda x: half_squares(sample(x) - y)

    def loop(y, x0):
        inverse = jax.linear_transpose(haar, x0)
        return fista(f(y), lambda v: inverse(soft(haar(v), weight))[0], x0)

    g = prox.compose(prox.l1(weight), haar, tight=1.0)
    return Case(data=y, x0=jnp.zeros_like(y), problem=lambda y: (f(y), g), loop=loop)


def low_rank():
    return noise((200, 5)) @ noise((5, 200), 1)


def completion(weight=2.0):
    seen = np.float32(np.random.default_rng(2).random((200, 200)) < 0.3)
    f = lambda M: lambda X: half_squares(seen * (X - M))
    return Case(
        data=jnp.asarray(low_rank()),
        x0=jnp.zeros((200, 200)),
        problem=lambda M: (f(M), prox.nuclear(weight)),
        loop=lambda M, x0: fista(f(M), lambda V: shrink_singular_values(V, weight), x0),
    )


def robust_pca(weight=200**-0.5):
    """ADMM, with the penalty of Candès, Li, Ma and Wright (2011)."""
    outliers = 10 * noise((200, 200), 2) * (np.random.default_rng(3).random((200, 200)) < 0.05)

    def loop(M, x0):
        step_size = 4 * jnp.mean(jnp.abs(M))

        def step(state):
            _, S, U = state
            L = shrink_singular_values(M - S + U, step_size)
            S = soft(M - L + U, step_size * weight)
            return L, S, U + M - L - S

        return (x0, x0, x0), step

    g = lambda M: prox.nuclear(1.0) + prox.compose(prox.l1(weight), lambda L: -L, M)
    return Case(
        data=jnp.asarray(low_rank() + outliers),
        x0=jnp.zeros((200, 200)),
        problem=lambda M: (None, g(M)),
        loop=loop,
    )


CASES = {
    "deconvolution": deconvolution,
    "denoising 0.05": functools.partial(denoising, 0.05),
    "denoising 1": functools.partial(denoising, 1.0),
    "deblurring": deblurring,
    "MRI": mri,
    "completion": completion,
    "robust PCA": robust_pca,
}


def compile_ours(case, **options):
    """A function of the limit on steps, and its working memory in copies of `x`."""

    def solve(data, x0, max_steps):
        f, g = case.problem(data)
        result = minimize(f, x0, prox=g, max_steps=max_steps, **options)
        return (result.x,) if options["tol"] == 0 else (result.x, result.num_steps, result.status)

    return compiled(solve, case)


def compile_loop(case):
    def solve(data, x0, steps):
        state, step = case.loop(data, x0)
        return jax.lax.fori_loop(0, steps, lambda _, state: step(state), state)[:1]

    return compiled(solve, case)


def compiled(solve, case):
    program = jax.jit(solve).lower(case.data, case.x0, 0).compile()
    copies = program.memory_analysis().temp_size_in_bytes / case.x0.nbytes
    return functools.partial(program, case.data, case.x0), copies


def objective(case, x):
    f, g = case.problem(case.data)
    return float(g.value(x)) + (0 if f is None else float(f(x)))


def fewest_steps(case, loop, target):
    """To within 10%, and whether they reach the target."""
    reaches = lambda steps: objective(case, loop(steps)[0]) <= target
    low = high = LEAST_STEPS
    while not reaches(high):
        if high >= MOST_STEPS:
            return high, False
        low, high = high, 2 * high
    while high > 1.1 * low:
        middle = (low + high) // 2
        low, high = (low, middle) if reaches(middle) else (middle, high)
    return high, True


def compare_steps(name, case):
    (ours, copies), (loop, loop_copies) = compile_ours(case, tol=0), compile_loop(case)
    per_step = lambda run: (timing.median(run, 120, runs=5) - timing.median(run, 20, runs=5)) * 10
    mine, theirs = per_step(ours), per_step(loop)
    timing.row(name, mine, theirs, mine / theirs, copies, loop_copies)


def compare_solves(name, case, stop):
    (ours, copies), loop = compile_ours(case, tol=TOL, stop=stop), compile_loop(case)[0]
    x, steps, status = ours(10_000)
    # Sums in float32 cannot tell objectives apart that agree to six digits.
    loop_steps, reached = fewest_steps(case, loop, objective(case, x) * (1 + 1e-6))
    mine, theirs = timing.median(ours, 10_000, runs=3), timing.median(loop, loop_steps, runs=3)
    failure = "" if status == Status.CONVERGED else f" ({Status(int(status)).name})"
    loop_steps = loop_steps if reached else f"over {loop_steps}"
    timing.row(
        name, f"{steps}{failure}", 1e3 * mine, loop_steps, 1e3 * theirs, mine / theirs, copies
    )


def main():
    parts = ["step", "residual", "distance", "growth"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    cases = {name: CASES[name]() for name in options.only}

    if "step" in options.parts:
        timing.header("A step, `tol=0`", "ms", "the loop's", "ratio", "copies", "the loop's")
        for name, case in cases.items():
            compare_steps(name, case)
    for stop in (stop for stop in ("residual", "distance") if stop in options.parts):
        timing.header(
            f'`stop="{stop}"`', "steps", "ms", "the loop's steps", "ms", "ratio", "copies"
        )
        for name, case in cases.items():
            compare_solves(name, case, stop)
    if "growth" in options.parts:
        timing.header("Deconvolution, unknowns", "steps", "s", "copies")
        for size in (10**6, 10**7):
            ours, copies = compile_ours(deconvolution(size), tol=TOL)
            seconds, (_, steps, _) = timing.once(ours, 10_000)
            timing.row(f"{size:,}", int(steps), seconds, copies)


if __name__ == "__main__":
    main()
