"""The paper's ACTC on a graph: its round, recursions, corrections and backends."""
