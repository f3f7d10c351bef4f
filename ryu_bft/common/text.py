"""Showing text that came from users."""


def printable(value: object) -> str:
    """No control character may steer a terminal, or hide or reorder the text around it."""
    text = str(value)
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)
