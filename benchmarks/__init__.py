"""Speed and memory, each as a ratio taken side by side. Run with `make bench`."""
