"""Any model as a graph of ATen operators, with a hook at every activation."""
