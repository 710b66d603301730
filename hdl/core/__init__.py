"""The datapath. Each stage has its bit-exact integer model in the same file."""
