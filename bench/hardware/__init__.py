"""All the evidence that a GPU can give in nine minutes: `python -m bench.hardware --out DIR`.

The command's own process never touches the GPU. Each step is a process of its own (`steps`), and
most modules here hold both sides of one kind of step: `work`, which that process runs, and `judge`,
which reads what it left. Nothing may need Numba, an install, a network or a file outside the
checkout.
"""
