"""What every layer stands on: errors, files, configurations, registries, random streams, devices and images."""
