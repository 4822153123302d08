"""Quality against wall-clock time on slow links. Needs root, for network namespaces."""
