"""All that imports Numba. A run that finds its kernels in the cache never comes here."""
