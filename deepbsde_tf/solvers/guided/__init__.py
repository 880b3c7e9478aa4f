"""The guided method: networks that know the usual shape of Z, trained on its pathwise values."""
