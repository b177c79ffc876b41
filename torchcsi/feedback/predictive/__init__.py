"""The predictive codec: closed-loop predictive transform coding, as in a video codec.

The first report is eType II. For each later one, both ends predict the directions from the past
reports, and the UE sends the prediction's quantised error with an arithmetic coder.

    codec.py        the two ends, and the order of a report's symbols
    model.py        what both ends work out from the past: a basis, predictions and variances
    search.py       how the UE chooses the prediction, the step and the values
    tables.py       the symbols' probabilities
    range_coder.py  symbols to bits and back
    fixed_point.py  the arithmetic that gives the same result on every machine
"""
