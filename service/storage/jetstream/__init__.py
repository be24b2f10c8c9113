"""The store of a cluster, on NATS JetStream. docs/scaling.md describes what it keeps there.

Imports point down: store > roster, notices, chain, courtesy, layout > shard > link.
"""
