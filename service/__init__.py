"""The motes service: transports, streams and storage around `smc_core`."""
