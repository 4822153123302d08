"""Several processes that make up one agent: DDP or FSDP2 within a node, and ACTC between nodes."""
