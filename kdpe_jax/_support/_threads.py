"""The thread pools of the BLAS and of OpenMP, found once."""

import functools

from threadpoolctl import ThreadpoolController

thread_pools = functools.cache(ThreadpoolController)
