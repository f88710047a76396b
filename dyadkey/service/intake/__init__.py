"""From a source's rows to a stretch that may be discussed.

    reader ──► feed.py ──► buffer.py ──► choice.py ──► screening.py ──► the scheme's steps

`supervisor.py` keeps the feed open. `recognition.py` says how far a recording is spent already.
`exchange.py` carries the aligner's lists and landmarks. `spans.py` sets reference samples aside.
"""
