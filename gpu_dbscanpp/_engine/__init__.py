"""Where work runs: choosing a backend, checking it, and falling back."""
