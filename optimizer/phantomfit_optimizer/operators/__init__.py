"""The parts that evolutionary algorithms share."""
