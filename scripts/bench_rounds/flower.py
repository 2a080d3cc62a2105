"""A round in Flower's fastest mode, plain gRPC without TLS or masking. Prints its seconds."""

import os
import subprocess
import sys
import time

os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
os.environ["FLWR_LOG_LEVEL"] = "ERROR"

import flwr
import numpy as np


class Echo(flwr.client.NumPyClient):
    def fit(self, parameters, config):
        return parameters, 1, {}


def server(address, parties, rounds):
    stamps = []
    strategy = flwr.server.strategy.FedAvg(
        fraction_evaluate=0,
        min_fit_clients=parties,
        min_available_clients=parties,
        initial_parameters=flwr.common.ndarrays_to_parameters([np.zeros(110)]),
        evaluate_fn=lambda *_: stamps.append(time.perf_counter()),
    )
    clients = [subprocess.Popen([sys.executable, __file__, address]) for _ in range(parties)]
    try:
        config = flwr.server.ServerConfig(num_rounds=rounds)
        flwr.server.start_server(server_address=address, config=config, strategy=strategy)
    finally:
        for process in clients:
            process.kill()
            process.wait()
    print(np.diff(stamps[5:]).mean())


if __name__ == "__main__":
    if len(sys.argv) == 2:
        time.sleep(3)  # This client gives up if the server is not there yet.
        flwr.client.start_client(server_address=sys.argv[1], client=Echo().to_client())
    else:
        server(sys.argv[1], *map(int, sys.argv[2:]))
