"""The CPU backends of gpu-dbscanpp. Private: nothing here is a stable interface."""
