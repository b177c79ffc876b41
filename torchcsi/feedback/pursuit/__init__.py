"""The learned codec: a matching pursuit whose words and step lengths are trained.

Start with `pursuit.py`, which has the algorithm. `codec.py` gives it the interface of all codecs.

| part | files |
|---|---|
| what both ends remember | `basis.py`, `memory.py` |
| from the memory to a prediction and a ranking | `features.py`, `network.py`, `prediction.py` |
| from a pick to a step | `atoms.py`, `words.py`, `geometry.py` |
| the UE's search | `pickers.py`, `search.py` |
| the formats | `payload.py`, `weights.py`, `arithmetic.py` |

| term | meaning |
|---|---|
| report, `total` | a layer's decoded directions in all subbands, finished or so far |
| atom | a direction in which the report can move: a *coefficient* or a *guide*; see `atoms.py` |
| ranking | the atoms in the order of their expected error |
| ranks (an axis) | the places in that ranking; not the MIMO rank, which counts the layers |
| word | an entry of the codebook: a *pulse* on one atom, or a *dense* pattern over 128 |
| pick | a word and one of eight phases |
| stage | the sending of one pick |
| round | a few stages that share one ranking, and so one run of the network |
| level | about log₂ of the error that the layer starts from; see `memory.py` |
| survivor | a candidate report that the UE's search keeps from one round to the next |
| `slots` | `memory.py` as it is imported, for the indices of its signals and statistics |

The axes are B UEs, V survivors of the search, P polarisations, K ports or beams per polarisation,
S subbands or delays, and N atoms. Only in `codec.py` does V count the layers, as in all codecs.
"""
