"""Results as JSON. Text that any release wrote must stay readable, whole.

`document` holds what every kind of result shares: the format number, the kind, and the errors. `fields` reads and
checks single fields. `effects`, `subgroups` and `survival` each say which fields one kind has.

The format number rises only when an older reader would misread the text. A field that such a reader can skip without
harm is optional, and leaves the number as it is.
"""
