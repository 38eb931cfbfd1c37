"""The errors that a results folder can raise."""


class Refused(Exception):
    """The folder is not one that this request may use. Nothing was changed."""


class Failed(Exception):
    """A read or a write failed, or a file is damaged."""


class Damaged(Failed):
    """A file is missing or fails its checksum."""


class LostManifest(Damaged):
    """A study has started in the folder, but neither copy of its manifest can be read."""
