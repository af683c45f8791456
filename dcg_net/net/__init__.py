"""Frames, connections, TLS, gossip, and rounds over the spanning tree."""
