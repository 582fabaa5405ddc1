import threadpoolctl

from smdjax.chains import krylov


def counts():
    return {
        each["num_threads"]
        for each in threadpoolctl.threadpool_info()
        if each["user_api"] == "blas"
    }


def test_the_last_to_leave_restores_the_threads():
    with threadpoolctl.threadpool_limits(2, "blas"):
        before, first, second = counts(), krylov.one_blas_thread(), krylov.one_blas_thread()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert counts() == {1}
        assert counts() == before
