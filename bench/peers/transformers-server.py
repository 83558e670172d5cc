"""transformers with prompt lookup, behind enough of OpenAI's API for `outrider bench versus`.

Usage: python transformers-server.py MODEL PORT THREADS. It answers one request at a time.
"""
import json
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, TextStreamer

name, port, threads = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
torch.set_num_threads(threads)
tokenizer = AutoTokenizer.from_pretrained(name)
model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.begin("application/json")
        self.wfile.write(json.dumps({"data": [{"id": name}]}).encode())

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["content-length"])))
        prompt = tokenizer.apply_chat_template(
            request["messages"], add_generation_prompt=True, return_tensors="pt", return_dict=True
        )
        streamer = TextStreamer(tokenizer, skip_prompt=True, skip_special_tokens=True)
        streamer.on_finalized_text = lambda text, stream_end=False: self.event(
            {"choices": [{"delta": {"content": text}}]}
        )
        temperature = request["temperature"]
        sampling = {"do_sample": True, "temperature": temperature, "top_k": 0} if temperature else {}
        torch.manual_seed(request["seed"])
        self.begin("text/event-stream")
        output = model.generate(
            **prompt,
            **sampling,
            max_new_tokens=request["max_tokens"],
            prompt_lookup_num_tokens=10,
            streamer=streamer,
        )
        self.event({"usage": {"completion_tokens": output.shape[1] - prompt["input_ids"].shape[1]}})
        self.wfile.write(b"data: [DONE]\n\n")

    def begin(self, content_type):
        self.send_response(200)
        self.send_header("content-type", content_type)
        self.end_headers()

    def event(self, data):
        self.wfile.write(f"data: {json.dumps(data)}\n\n".encode())


HTTPServer(("127.0.0.1", port), Handler).serve_forever()
