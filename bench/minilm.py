"""Make the data set `minilm`: embeddings of 384 columns from a transformer.

    apt-get install wordnet-base
    pip install huggingface_hub onnxruntime "tokenizers<1"
    python -m bench.minilm DIR/minilm.npy

A row is all-MiniLM-L6-v2's embedding of one distinct WordNet definition, at unit length.
"""

import numpy as np

from bench.gloss import save_embeddings

_MODEL = "Xenova/all-MiniLM-L6-v2"
"""sentence-transformers/all-MiniLM-L6-v2, exported to ONNX."""
_BATCH = 64


def embed(texts: list[str]) -> np.ndarray:
    from huggingface_hub import hf_hub_download
    from onnxruntime import InferenceSession
    from tokenizers import Tokenizer

    model = InferenceSession(hf_hub_download(_MODEL, "onnx/model.onnx"))
    splitter = Tokenizer.from_file(hf_hub_download(_MODEL, "tokenizer.json"))
    splitter.enable_padding()
    splitter.enable_truncation(256)
    rows = np.empty((len(texts), 384), np.float32)
    by_length = np.argsort([len(text) for text in texts])  # so that a batch needs little padding
    for batch in np.array_split(by_length, len(texts) // _BATCH + 1):
        encoded = splitter.encode_batch([texts[row] for row in batch])
        ids, mask = np.array([(text.ids, text.attention_mask) for text in encoded]).swapaxes(0, 1)
        inputs = {"input_ids": ids, "attention_mask": mask, "token_type_ids": 0 * ids}
        rows[batch] = np.einsum("ijk,ij->ik", model.run(None, inputs)[0], mask)
    return rows / np.linalg.norm(rows, axis=1)[:, None]


if __name__ == "__main__":
    save_embeddings(embed, __doc__)
