"""A worker that asks the driver who uses its GPUs. It also keeps them awake between the stages."""

import rm
from worker import serve


class Lookout:
    def open(self):
        self.gpus = rm.open_gpus()
        return {
            "uuids": [gpu.uuid for gpu in self.gpus],
            "tells_of_handles": all(gpu.tells_of_handles() for gpu in self.gpus),
        }

    def users(self):
        return sorted(set().union(*(gpu.users() for gpu in self.gpus)))


if __name__ == "__main__":
    serve(Lookout)
