"""The benchmarks behind `make bench`. Each figure is measured beside its baseline, turn and turn about."""
