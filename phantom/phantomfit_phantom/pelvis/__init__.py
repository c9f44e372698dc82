"""The tissue between the organs, and the wall of bone and skin that holds it."""
