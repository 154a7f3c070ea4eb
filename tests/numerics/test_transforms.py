import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.numerics.transforms import adaptive, compiled, is_staged


def root(square, effort):
    def newton(square):
        unfinished, step = (
            (lambda x: jnp.abs(x * x - square) > 1e-14),
            (lambda x: (x + square / x) / 2),
        )
        return jax.lax.while_loop(unfinished, step, square), None

    return adaptive(newton, square, effort=effort)[0]


def test_rows_sorted_by_effort_come_back_in_their_own_order():
    rng = np.random.default_rng(0)
    square, effort = rng.uniform(1.5, 9, (2, 67, 3))
    effort[5] = np.nan
    value, slope = jax.jit(jax.vmap(jax.vmap(jax.value_and_grad(root))))(square, effort)
    np.testing.assert_allclose([value, slope], [square**0.5, 0.5 / square**0.5], rtol=1e-12)


def test_compiled_tells_equal_statics_of_different_types_apart():
    plus = compiled(lambda x, other: x + other)
    assert [plus(np.int32(1), other).dtype.kind for other in (1, 1.0)] == ["i", "f"]


def test_only_jit_stages_a_call_on_constants():
    seen = []

    def record(x):
        seen.append(is_staged(1.0))
        return x

    record(1.0), jax.grad(record)(1.0), jax.jit(record)(1.0)
    assert seen == [False, False, True]
