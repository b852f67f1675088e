"""A batch study that stays on the accelerator, as a GPU user would run it.

Install JAX for your device first. The chunk size comes from each device's free memory, chunks
are shared among all local devices, and a run that is stopped resumes from its folder.
"""

import jax

import kdpe_jax as kdpe

from ._common import arguments, timed


def main() -> None:
    parser = arguments(__doc__)
    names = [name for name in kdpe.dgps.__all__ if name != "DGP"]
    parser.add_argument("--dgp", choices=names, default="DGP1")
    parser.add_argument("--n", type=int, default=300)
    parser.add_argument("--replicates", type=int, default=10_000)
    parser.add_argument("--chunk", type=int, help="overrides the size taken from device memory")
    a = parser.parse_args()
    for device in jax.local_devices():
        memory = (device.memory_stats() or {}).get("bytes_limit")
        print(device.device_kind, f"{memory / 2**30:.1f} GiB" if memory else "(host memory)")
    study, seconds = timed(
        lambda: kdpe.simulate(
            getattr(kdpe.dgps, a.dgp)(),
            n=a.n,
            replicates=a.replicates,
            learner=kdpe.learners.SplineRidge(),
            chunk=a.chunk,
            folder=a.out / f"study-{a.dgp}-{a.n}",
        )
    )
    print(f"{study}\n{seconds:.1f} s, compilation included")


if __name__ == "__main__":
    main()
