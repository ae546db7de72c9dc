from openmdao_atc.nlp.check.evidence import LimitMultipliers as LimitMultipliers
