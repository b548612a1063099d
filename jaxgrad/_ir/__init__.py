"""The intermediate representation: jaxprs as one flat program, and what is known of each primitive.

It knows no model, and imports only from `_common`.
"""
