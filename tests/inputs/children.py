"""What test_processes.py runs in processes of their own: `python -m inputs.children NAME`."""

import faulthandler
import importlib
import multiprocessing
import signal
import sys
import threading
import warnings
import zlib
from concurrent.futures import ThreadPoolExecutor

from support import CHILD_SECONDS


def checksums():
    from inputs.calls import FITS, data_for, fit

    return [zlib.crc32(fit(method, data_for(method), n_jobs=2).varm[method].tobytes()) for method in FITS]


def torch_first():
    torch = importlib.import_module("torch")
    assert (torch.ones(300, 300) @ torch.ones(300, 300)).mean() == 300
    print(checksums())


def forks():
    """Fork while another thread holds the compiler, while it fits, and afterwards."""
    from numba.core.compiler_lock import global_compiler_lock

    importlib.import_module("inputs.calls").counts()  # pyarrow holds a lock of its own during its first use
    warnings.filterwarnings("ignore", ".*fork")
    compiling, enough = threading.Event(), threading.Event()

    def keep_fitting():
        with global_compiler_lock:
            compiling.set()
            enough.wait(0.5)
        while not enough.is_set():
            checksums()

    def in_a_fork():
        with multiprocessing.get_context("fork").Pool(1) as pool:
            return pool.apply_async(checksums).get(CHILD_SECONDS)

    with ThreadPoolExecutor(1) as threads:
        busy = threads.submit(keep_fitting)
        assert compiling.wait(CHILD_SECONDS)
        try:
            found = [in_a_fork() for _ in range(3)]
        finally:
            enough.set()
        busy.result(CHILD_SECONDS)
    assert found == [in_a_fork()] * 3
    print(found[0])


def endless_fits():
    """Each fit says when it has read the data, and what Ctrl-C has left."""
    import anndata as ad
    from inputs.calls import FITS, assert_same, contents, data_for, fit
    from tqdm import tqdm

    from scfactor._engine.runtime import Progress

    # A background job inherits an ignored SIGINT, and Python then installs no handler.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    faulthandler.dump_traceback_later(CHILD_SECONDS, exit=True)  # in case pytest is gone before it sends the signal
    tqdm.monitor_interval = 0  # on a slow machine a bar appears, and tqdm would keep a thread of its own
    plan = Progress.plan

    for method in FITS:
        fit(method, data_for(method))
        adata, stages = fit(method, ad.concat([data_for(method)] * 100, index_unique="-")), []
        before = contents(adata)

        def announce(*arguments, stages=stages, **keywords):
            stages.append(None)
            if len(stages) == 2:
                print("fitting", flush=True)
            plan(*arguments, **keywords)

        Progress.plan = announce
        try:
            while True:
                fit(method, adata, 12, tol=0, max_iter=10**6, n_jobs=2, copy=False)
                before = contents(adata)
        except KeyboardInterrupt:
            Progress.plan = plan
            assert_same(contents(adata), before)
            # A thread that is loading or compiling a kernel ends only once it has finished that.
            for thread in set(threading.enumerate()) - {threading.current_thread()}:
                thread.join(60)
            print("intact", threading.active_count(), flush=True)


def without_a_cache():
    """A kernel and a callback, rather than all of them, which would take a minute to compile."""
    import numpy as np
    from inputs.calls import counts

    import scfactor as sf
    from scfactor._models.gmf.model.likelihood import Likelihood

    adata = counts()
    sf.pp.deviant_genes(adata)
    loss = Likelihood.named("gaussian").terms(np.zeros(1), np.full(1, 4.0), np.ones(1))[0, 0]
    print(sf.__file__, adata.var["deviance"].idxmax(), loss, sep="\n")


if __name__ == "__main__":
    globals()[sys.argv[1]]()
