"""scipy's dgemm. It has a module to itself so that only large models import scipy.linalg."""

from scipy.linalg.cython_blas cimport dgemm


def dgemm_address():
    return <size_t><void*>dgemm
