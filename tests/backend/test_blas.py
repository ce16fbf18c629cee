"""The limit on the threads of BLAS."""

from concurrent.futures import ThreadPoolExecutor

import threadpoolctl

from hessagd._backend.blas import one_thread


def threads():
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    return [library["num_threads"] for library in libraries]


def test_it_holds_in_one_thread_after_another_and_is_lifted_again():
    """Host callbacks run on the threads of XLA."""

    def inside():
        with one_thread():
            return threads()

    before = threads()
    with ThreadPoolExecutor(1) as pool:
        seen = [inside(), pool.submit(inside).result(), inside()]
    assert seen == [[1] * len(before)] * 3
    assert threads() == before
