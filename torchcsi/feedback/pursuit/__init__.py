"""The learned codec: a matching pursuit whose words and step lengths are trained.

Start with `pursuit.py`, which has the algorithm. `codec.py` gives it the interface of all codecs.

| part | files |
|---|---|
| what both ends remember | `basis.py`, `memory.py` |
| from the memory to a prediction and a ranking | `features.py`, `network.py`, `prediction.py` |
| from a pick to a step | `atoms.py`, `words.py`, `geometry.py` |
| the UE's search | `pickers.py`, `search.py` |
| the formats | `payload.py`, `weights.py`, `arithmetic.py` |

The axes are B UEs, V survivors of the search, P polarisations, K ports or beams per polarisation,
S subbands or delays, and N atoms.
"""
