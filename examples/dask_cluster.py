"""The same solve on a Dask cluster. Swap `LocalCluster` for dask-jobqueue's to use Slurm."""

import joblib
import tank
from distributed import Client, LocalCluster

import dfo_sqp

if __name__ == "__main__":
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        print(dfo_sqp.minimize(tank.simulate, **tank.PROBLEM))
