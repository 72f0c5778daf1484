"""A loopback server for what MLServer can't be made to do: faults, and binary tensors."""

import json
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import torch

from tests.victims.builders import top_row_scores

LENGTH = "Inference-Header-Content-Length"


class MockServer(ThreadingHTTPServer):
    """`faults` holds the next answers: (status, headers, body), None, "drop" or "hang".

    Or (start, part, pause), in bytes and seconds: `part` then follows `start` for ever.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.metadata = {
            "/v2": {"extensions": []},
            "/v2/models/m": {
                "name": "m",
                "inputs": [{"name": "x", "datatype": "FP32", "shape": [-1, 3, 4, 6]}],
            },
        }
        self.faults, self.headers_seen, self.batches = [], [], []
        self.model, self.classes, self.version = top_row_scores, 5, "1"
        self.shown = None  # or the k of a top-k answer; 1 for the label alone
        self.stopped = threading.Event()
        threading.Thread(target=self.serve_forever, args=(0.005,), daemon=True).start()

    def stop(self):
        self.stopped.set()
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        if not self._fault():
            known = self.server.metadata.get(self.path)
            self._answer(200 if known else 404, {}, json.dumps(known or {"error": "no such model"}))

    do_HEAD = do_GET

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        if self._fault():
            return
        split = int(self.headers.get(LENGTH, len(body)))
        request = json.loads(body[:split])
        (tensor,) = request["inputs"]
        if "data" in tensor:
            pixels = np.array(tensor["data"], np.float32)
        else:
            pixels = np.frombuffer(
                body, "<f4", tensor["parameters"]["binary_data_size"] // 4, split
            )
        pixels = torch.tensor(pixels).reshape(tensor["shape"])
        self.server.batches.append(pixels)
        scores = self.server.model(pixels)[:, : self.server.classes].numpy()
        arrays = [("label", "INT64", scores.argmax(1)), ("scores", "FP32", scores)]
        if self.server.shown == 1:
            arrays = arrays[:1]
        elif self.server.shown:
            best, indices = torch.tensor(scores).softmax(1).topk(self.server.shown)
            arrays = [("indices", "INT64", indices.numpy()), ("best", "FP32", best.numpy())]
        binary = request.get("parameters", {}).get("binary_data_output")
        outputs = [
            {"name": name, "datatype": datatype, "shape": array.shape}
            | (
                {"parameters": {"binary_data_size": array.nbytes}}
                if binary
                else {"data": array.ravel().tolist()}
            )
            for name, datatype, array in arrays
        ]
        head = json.dumps({"model_version": self.server.version, "outputs": outputs}).encode()
        if binary:
            self._answer(200, {LENGTH: len(head)}, head + b"".join(a[2].tobytes() for a in arrays))
        else:
            self._answer(200, {}, head)

    def _fault(self):
        self.server.headers_seen.append(self.headers)
        fault = self.server.faults.pop(0) if self.server.faults else None
        if fault is None:
            return False
        if fault == "hang":
            self.server.stopped.wait()
        elif isinstance(fault[0], bytes):
            start, part, pause = fault
            with suppress(OSError):
                self.wfile.write(start)
                while not self.server.stopped.wait(pause):
                    self.wfile.write(part)
        elif fault != "drop":
            self._answer(*fault)
        return True

    def _answer(self, status, headers, body):
        body = body.encode() if isinstance(body, str) else body
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass
