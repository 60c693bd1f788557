"""The types of individuals, as a classifier leaves them: with blanks, and not always the same along a track."""

from dataclasses import replace

import numpy as np

from upde.data.observations import Profile
from upde.data.tracks import UNTRACKED

MAX_TYPES = 5
"""Each ordered pair of types has a network of its own, and together they reach the limit on weights."""

UNCLASSIFIED = "unclassified"


def with_settled_types(view: Profile) -> Profile:
    """Each track has the type of most of its labelled rows. What is still blank is of the type `UNCLASSIFIED`."""
    assert view.types is not None
    labels, codes = np.unique(view.types, return_inverse=True)
    if view.tracks is not None:
        tracks = np.unique(view.tracks, return_inverse=True)[1]
        votes = np.zeros((tracks.max() + 1, len(labels)))
        np.add.at(votes, (tracks, codes), np.where(view.types == "", 1e-9, 1))  # A blank wins only if it is alone.
        codes = np.where(view.tracks == UNTRACKED, codes, votes.argmax(1)[tracks])
    return replace(view, types=np.where(labels == "", UNCLASSIFIED, labels)[codes])
