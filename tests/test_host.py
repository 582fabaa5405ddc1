import threading

import jax
import jax.numpy as jnp
import numpy as np

from smdjax._core.workarounds.callbacks import call_host


def test_a_callback_keeps_the_caller_s_precision_on_another_thread():
    def double(x):
        return call_host(lambda x: 2 * x, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    with jax.enable_x64(True):
        x = jnp.array([1 + 1e-12, 3.0])
        compiled = jax.jit(jax.vmap(double)).lower(x).compile()
    found = []
    thread = threading.Thread(target=lambda: found.append(np.asarray(compiled(x))))
    thread.start()
    thread.join()
    np.testing.assert_array_equal(found, [[2 + 2e-12, 6]])
