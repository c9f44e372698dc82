"""Estimates the uncertainty of a refined fit."""
