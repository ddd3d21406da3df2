"""`a[i]` and `a.at[i].set(v)` for `i ≥ 0`, without the kernel that wraps a negative index."""

import functools

from jax import lax

get = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
put = functools.partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
