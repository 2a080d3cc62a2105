"""The floor: a bare CURVE round, 1 KB to each of J processes and 1 KB back. Prints its seconds."""

import subprocess
import sys
import time

import zmq


def client(port, server_key):
    socket = zmq.Context().socket(zmq.DEALER)
    socket.curve_publickey, socket.curve_secretkey = zmq.curve_keypair()
    socket.curve_serverkey = bytes.fromhex(server_key)
    socket.connect(f"tcp://127.0.0.1:{port}")
    socket.send(b"hello")
    while message := socket.recv():
        socket.send(message)


def server(parties, rounds):
    socket = zmq.Context().socket(zmq.ROUTER)
    public, socket.curve_secretkey = zmq.curve_keypair()
    socket.curve_server = True
    port = socket.bind_to_random_port("tcp://127.0.0.1")
    command = [sys.executable, __file__, "client", str(port), public.hex()]
    clients = [subprocess.Popen(command) for _ in range(parties)]
    try:
        routes = [socket.recv_multipart()[0] for _ in clients]
        began = time.perf_counter()
        for _ in range(rounds):
            for route in routes:
                socket.send_multipart([route, bytes(1024)])
            for _ in routes:
                socket.recv_multipart()
        print((time.perf_counter() - began) / rounds)
    finally:
        for process in clients:
            process.kill()
            process.wait()


if __name__ == "__main__":
    if sys.argv[1] == "client":
        client(*sys.argv[2:])
    else:
        server(*map(int, sys.argv[1:]))
