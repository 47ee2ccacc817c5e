"""The errors that streambary raises on purpose. Each names its cause and the mend."""


class StreambaryError(Exception):
    """The base of every error below."""


class InputError(StreambaryError, ValueError):
    """Measures, options or files that cannot be used as given."""


class ResourceError(InputError):
    """The problem does not fit the memory or the disk that it is allowed."""


class StoreError(StreambaryError):
    """A store that is missing, foreign, damaged, in use, or made for another problem."""


class StoreWriteError(StoreError):
    """A write to the store failed. The last checkpoint is intact."""


class PassingFault(StoreError):
    """The store is out of reach for now, and the same call may succeed later."""


class PassingWriteFault(PassingFault, StoreWriteError):
    """The same, during a write."""
