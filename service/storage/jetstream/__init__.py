"""The store of a cluster, on NATS JetStream. docs/scaling.md describes what it keeps there.

Imports point down: store > stream_index, notices, chain, contention, layout > shard > link.
"""
