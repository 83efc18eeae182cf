"""Writes detector.onnx and language.gguf, with random weights, into a folder."""

import sys
from pathlib import Path

import gguf
import numpy as np
import onnx
from onnx import helper, numpy_helper

random = np.random.default_rng(1)


def write_detector(path: Path) -> None:
    nodes: list[onnx.NodeProto] = []
    weights = []

    def add(operation: str, *shapes: tuple[int, ...], **attributes: list[int]) -> None:
        number = len(nodes)
        names = [f"weights{number}.{index}" for index in range(len(shapes))]
        for name, shape in zip(names, shapes):
            weights.append(numpy_helper.from_array(random.random(shape, np.float32) / 1000, name))
        inputs = [f"layer{number}", *names]
        nodes.append(onnx.NodeProto(op_type=operation, input=inputs, output=[f"layer{number + 1}"]))
        nodes[-1].attribute.extend(helper.make_attribute(*pair) for pair in attributes.items())

    add("Conv", (128, 3, 3, 3), pads=[1] * 4)
    add("MaxPool", kernel_shape=[2, 2], strides=[2, 2])
    for _ in range(6):
        add("Conv", (128, 128, 3, 3), (128,), pads=[1] * 4)
        add("Relu")
    add("GlobalAveragePool")
    add("Flatten")
    add("Gemm", (128, 10), (10,))
    add("Softmax")
    frame = helper.make_tensor_value_info("layer0", onnx.TensorProto.FLOAT, [1, 3, 320, 320])
    scores = helper.make_tensor_value_info(f"layer{len(nodes)}", onnx.TensorProto.FLOAT, [1, 10])
    graph = helper.make_graph(nodes, "detector", [frame], [scores], weights)
    operations = [helper.make_opsetid("", 17)]
    onnx.save(helper.make_model(graph, ir_version=8, opset_imports=operations), path)


def write_language_model(path: Path) -> None:
    width, inner, layers, words = 1024, 4096, 2, 1024
    writer = gguf.GGUFWriter(path, "llama")
    writer.add_context_length(4096)
    writer.add_embedding_length(width)
    writer.add_feed_forward_length(inner)
    writer.add_block_count(layers)
    writer.add_head_count(8)
    writer.add_layer_norm_rms_eps(1e-5)
    writer.add_tokenizer_model("none")
    writer.add_vocab_size(words)
    matrices = {"token_embd": (words, width), "output": (words, width)}
    norms = ["output_norm"]
    for layer in range(layers):
        for part in "q", "k", "v", "output":
            matrices[f"blk.{layer}.attn_{part}"] = width, width
        matrices[f"blk.{layer}.ffn_gate"] = matrices[f"blk.{layer}.ffn_up"] = inner, width
        matrices[f"blk.{layer}.ffn_down"] = width, inner
        norms += [f"blk.{layer}.attn_norm", f"blk.{layer}.ffn_norm"]
    for name, shape in matrices.items():
        writer.add_tensor(f"{name}.weight", random.normal(0, 0.02, shape).astype(np.float16))
    for name in norms:
        writer.add_tensor(f"{name}.weight", np.ones(width, np.float32))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


if len(sys.argv) != 2:
    sys.exit(__doc__)
write_detector(Path(sys.argv[1], "detector.onnx"))
write_language_model(Path(sys.argv[1], "language.gguf"))
