"""Certificates, and the files that run a swarm under Compose, systemd or Kubernetes."""
