"""A TCP relay on loopback that stands for a distant or a slow link. Tests and scripts share it."""

import contextlib
import queue
import socket
import threading
import time

_PIECES_PER_SECOND = 50


class Relay:
    """Carries each connection to `address` on to `target`; both are "host:port".

    Each way, bytes arrive `delay` seconds late, and no faster than `bytes_per_second`. Like a
    tunnel, it accepts a connection even while the target is down, and then closes it.
    """

    def __init__(self, target, delay=0.0, bytes_per_second=None):
        self.target, self.delay, self.bytes_per_second = target, delay, bytes_per_second
        self.connections = self.carried = 0
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=1024)
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._ends = set()
        _in_background(self._accept)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        _hang_up(self._listener)
        self._listener.close()
        self.cut()

    def cut(self):
        """Ends the present connections."""
        _hang_up(*self._ends.copy())

    def dial(self, near):
        """The far end for a new connection. A proxy would ask `near` where to."""
        host, _, port = self.target.rpartition(":")
        return socket.create_connection((host, int(port)))

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                _in_background(self._serve, self._listener.accept()[0])

    def _serve(self, near):
        self.connections += 1
        with contextlib.suppress(OSError), near, self.dial(near) as far:
            self._ends |= {near, far}
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            back = _in_background(self._carry, far, near)
            self._carry(near, far)
            back.join()
            self._ends -= {near, far}

    def _carry(self, source, sink):
        under_way = queue.SimpleQueue()
        delivery = _in_background(_deliver, under_way, sink)
        rate = self.bytes_per_second
        with contextlib.suppress(OSError):
            while piece := source.recv(int(rate / _PIECES_PER_SECOND) + 1 if rate else 1 << 16):
                if rate:
                    time.sleep(len(piece) / rate)
                self.carried += len(piece)
                under_way.put((time.monotonic() + self.delay, piece))
        under_way.put(None)
        delivery.join()


def _deliver(under_way, sink):
    with contextlib.suppress(OSError):
        for due, piece in iter(under_way.get, None):
            time.sleep(max(due - time.monotonic(), 0))
            sink.sendall(piece)
    _hang_up(sink)


def _hang_up(*ends):
    for end in ends:
        with contextlib.suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)


def _in_background(function, *arguments):
    thread = threading.Thread(target=function, args=arguments, daemon=True)
    thread.start()
    return thread
