"""Text that comes from files and from other users."""


def printable(text: str) -> str:
    """The text with a space for each control character, so that it cannot steer a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)
