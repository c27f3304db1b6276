"""Every figure of docs/performance.md: ratios to SVD, then whole studies' times and peak memory.

It takes about half an hour. `speed.py` and `whole_study.py` run the two halves alone.
"""

import speed
import whole_study

if __name__ == "__main__":
    speed.main()
    whole_study.print_cases(list(whole_study.CASES), [])
