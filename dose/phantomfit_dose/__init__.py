"""Brachytherapy dose: TG-43, dose-volume figures, EQD2 and accumulation."""
