"""The words of headers: English, Portuguese and Spanish, in lower case with no accents; Chinese."""

import re

_TERMS = {
    "from": "首端 始端 起始 起点 送端 上游 首 起 始 父 从",
    "to": "末端 终端 终止 终点 受端 结束 下游 末 尾 终 到 子",
    "bus": "节点 结点 母线 節點 母線",
    "no.": "编号 序号 号 編號 號",
    "name": "名称",
    "line": "支路 线路 線路 线段",
    "resistance": "电阻 電阻",
    "reactance": "电抗 電抗",
    "impedance": "阻抗",
    "susceptance": "对地电纳 电纳",
    "conductance": "电导",
    "length": "长度 長度",
    "load": "负荷 负载 負荷 負載 需求",
    "active": "有功 實功",
    "reactive": "无功 無功 虛功",
    "apparent": "视在",
    "power": "功率",
    "power factor": "功率因数",
    "generation": "发电机 发电 出力 光伏 风电 分布式电源",
    "capacitor": "无功补偿容量 电容器容量 补偿容量 无功补偿 电容器 补偿",
    "capacitance": "电容",
    "shunt": "并联",
    "transformer": "变压器",
    "ratio": "变比",
    "voltage": "电压 電壓",
    "base": "基准 等级",
    "nominal": "额定",
    "rating": "容量",
    "ampacity": "载流量",
    "max": "最大 上限",
    "current": "电流",
    "status": "状态",
    "switch": "开关",
    "tie": "联络线 联络",
    "closed": "闭合 合闸",
    "open": "断开 分闸",
    "type": "类型",
    "slack": "平衡",
    "data": "数据 参数",
    "remarks": "备注",
    "total": "合计 总计",
    "time": "时间 时刻",
    "date": "日期",
    "ohm": "欧姆 欧",
    "kw": "千瓦",
    "mw": "兆瓦",
    "kvar": "千乏",
    "mvar": "兆乏",
    "kv": "千伏",
    "km": "千米 公里",
    "m": "米",
    "pu": "标幺值 标么值 标幺",
}
_ENGLISH = {term: word for word, terms in _TERMS.items() for term in terms.split()}
_TERM = re.compile("|".join(sorted(_ENGLISH, key=len, reverse=True)))
_CHINESE = re.compile(r"[\u4e00-\u9fff]")
# Chinese tables part a quantity from its unit with a stroke: 电阻/Ω.
_UNIT_STROKE = re.compile(r"(?<=[\u4e00-\u9fff])\s*+/")


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


def _units(base: str, **factors: float) -> dict[str, tuple[str, float]]:
    return {unit: (base, factor) for unit, factor in factors.items()}


# Each unit as a multiple of the one that the case format uses.
UNITS = {
    **_units("ohm", ohm=1, ohms=1, ohmios=1, mohm=1e-3, milliohm=1e-3, kohm=1e3),
    **_units("us", us=1, ms=1e3, siemens=1e6, mho=1e6),
    **_units("kw", w=1e-3, kw=1, mw=1e3),
    **_units("kwh", wh=1e-3, kwh=1, mwh=1e3),
    **_units("kvar", var=1e-3, kvar=1, mvar=1e3),
    **_units("kva", va=1e-3, kva=1, mva=1e3),
    **_units("a", a=1, amp=1, amps=1, amperes=1, ka=1e3),
    **_units("kv", kv=1, volts=1e-3),
    **_units("km", km=1, m=1e-3, metres=1e-3, meters=1e-3, metros=1e-3),
    **_units("km", mi=1.609344, mile=1.609344, miles=1.609344, kft=0.3048),
    **_units("km", ft=0.0003048, feet=0.0003048),
    **_units("pu", pu=1, percent=0.01, pct=0.01),
}
_CASED = _words("mS W kW MW Wh kWh MWh Mvar VA kVA MVA A kA kV")
SYMBOLS = {symbol.lower(): symbol for symbol in _CASED} | {"us": "uS", "percent": "%"}
PER = _words("per por")
FILLERS = _words("in em en at of the de da do del la el na al value valor")

BUS = _words("bus buses busbar node nodes barra barras barramento nodo nudo nd")
NUMBER = _words("no nr num number numero n id name nome nombre code codigo")
FROM = _words(
    "from fr f de desde sending send start origin origem origen inicial inicio envio emisor "
    "emissora emisora upstream parent montante source fonte i "
    "saida salida partida"
)
TO = _words(
    "to t para hasta hacia receiving receive recv rec end destination destino final fim fin "
    "recibo recepcion receptor receptora llegada chegada downstream child jusante target j"
)
# Ends of a line only where no other column names one: SE is also a substation, and nF a unit.
SHORT_FROM, SHORT_TO = _words("se sn ni fb nl in inbus"), _words("re rc rn nf nj tb nr out outbus")
BRANCH = _words(
    "line lines branch section segment linha linea ramo rama trecho tramo series serie positive "
    "sequence seq br total"
)

RESISTANCE = _words("r r1 rij res resistance resistencia")
REACTANCE = _words("x x1 xij xl jx reactance reatancia reactancia")
SUSCEPTANCE = _words("b b1 susceptance susceptancia charging")
CONDUCTANCE = _words("g conductance condutancia conductancia")
LENGTH = _words(
    "l len length lenght distance dist comprimento comp extensao distancia longitud largo"
)
VOLTAGE = _words("v u vn un vnom vbase base nominal voltage tensao tension voltaje")
POWER_FACTOR = (
    *map(_words, ("pf", "fp", "fdp", "cos", "cosphi", "cos phi", "cos fi", "p f")),
    *map(_words, ("power factor", "fator potencia", "factor potencia")),
)
CLOSED = _words("status estado situacao state closed fechado fechada cerrado cerrada service")
OPEN = _words("open aberto aberta abierto abierta")

ACTIVE = _words("p pd pl pg pj p0 active real ativa activa")
REACTIVE = _words("q qd ql qg qc qj q0 jq reactive reativa reactiva")
APPARENT = _words("s sl apparent aparente")
POWER = _words("power potencia pot nominal")
# Where a load is: "P_L", "Load at receiving end", "Carga na barra final".
LOAD_PLACES = BUS | TO - {"t"} | {"l"}
LOAD = _words("load loads demand carga cargas demanda consumo consumption peak")
GENERATION = _words(
    "gen generation generator generators generacion generador generadores geracao gerador "
    "geradores dg gd pv fv solar wind eolica pg qg"
)
CAPACITOR = _words(
    "cap capacitor capacitors capacitores condensador condensadores bank banks banco bancos qc "
    "shunt shunts qsh qbc qcap"
)
TRANSFORMER = _words("transformer transformers transformador transformadores trafo trafos")
RATING = _words(
    "max maximum maxima maximo rating rate limit limite capacity capacidade capacidad imax smax "
    "ampacity ampacidade ampacidad"
)
CURRENT = _words("i current corrente corriente thermal")
SCALE = _words(
    "scale escala mult multiplier multiplicador factor fator profile perfil curve curva shape"
)
HOURLY = _words("hourly horaria horario total system feeder")
DURATION = _words("hours horas duration duracao duracion")
TIME = _words(
    "time timestamp datetime date day month year hour h hora data fecha dia mes ano tempo tiempo"
)

# A column with one of these words is not read, and changes nothing.
HARMLESS = _words(
    "r0 x0 b0 loss losses perdas perdidas note notes comment comments remarks obs observacao "
    "observacoes observaciones description descricao descripcion coord coordinate lat lon"
)
# An unknown column with one of these words may change the network, so it is not passed over.
RELEVANT = (
    CLOSED
    | OPEN
    | GENERATION
    | CAPACITOR
    | TRANSFORMER
    | RESISTANCE
    | REACTANCE
    | _words(
        "switch switches tie chave interruptor seccionador enabled active ativo activo connected "
        "servico servicio tap ratio parallel paralelo circuits circuitos phase phases fase fases "
        "z impedance impedancia capacitance capacitancia nf uf scaling multiplier factor fator "
        "zip p q pa pb pc qa qb admittance admitancia injected injection compensation exponent "
        "alpha beta model modelo const constant sign reactor reator ph"
    )
)

RELEVANT_CELLS = (
    OPEN
    | TRANSFORMER
    | _words(
        "tie off opened regulator regulador generator generation capacitor pv z zip cz impedance "
        "impedancia current corrente corriente leading capacitive disconnected planned proposed"
    )
)
TYPE = _words("type tipo code tb")
KINDS = TYPE | _words("kind class classe clase category categoria")
# A header of such words alone tells where a row is or what it is made of: it changes nothing.
DESCRIPTIVE = (BUS | BRANCH | KINDS).difference(("lines", "buses", "nodes", "total")) | _words(
    "id name nome nombre codigo label tag ref index row item asset "
    "feeder alimentador circuit circuito substation se subestacao subestacion lateral "
    "zone zona area region regiao district town city cidade ciudad municipio street address "
    "location local place site pole poste latitude longitude easting northing elevation gis "
    "conductor condutor cable cabo wire material size gauge bitola calibre awg mm2 linecode "
    "construction overhead underground owner customer customers consumers clientes consumidores "
    "tariff priority year installed built age cost price temp temperature "
    "failure failures repair outage rate angle vmin vmax"
)
SLACK = _words("slack swing ref reference source substation se fonte fuente")
# Where a column with one of these words changes nothing; any other must hold zeros.
NEUTRAL_VALUES = (
    (_words("phase phases fase fases"), ({"3"}, {"abc"})),
    (_words("tap ratio"), ({"0", "1"},)),
    (_words("sign"), ({"-1"},)),
    (_words("switch switches chave interruptor type tipo"), ({"0"}, {"1"})),
    (
        CLOSED
        | _words(
            "enabled active ativo activo connected servico servicio parallel "
            "paralelo circuits circuitos scaling scale multiplier factor fator"
        ),
        ({"1"},),
    ),
)

SENDING = FROM - _words("i f de")
FLOWS = _words("flow flows fluxo fluxos flujo flujos loss losses perdas perdidas")

TIE_NAMES = _words("tie ties interligacao interligacoes interconexao interconexion enlace enlaces")
TIES = OPEN | TIE_NAMES | _words("abertas abertos abiertas abiertos")
NORMALLY = _words("normally normalmente")
SWITCHES = _words("switch switches chave chaves interruptor interruptores seccionador")
BRANCHES = BRANCH | _words("branches linhas lineas ramos ramas trechos tramos")
CAPTION = FILLERS | _words("table tabela tabla data dados datos list lista")
CONTINUED = _words("continued cont contd continuacao continuacion")
LAGGING = _words("lag lagging ind indutivo inductivo atrasado")

TOTALS = _words("total totals totais totales subtotal sum soma suma somatório 合计 总计")
STATISTICS = _words("average mean média media promedio max maximum máximo min minimum mínimo peak")
TRUE = _words("1 true yes y sim s si verdadeiro verdadero")
FALSE = _words("0 false no n nao falso")
CLOSED_STATES = _words(
    "closed close c nc nf on fechado fechada cerrado cerrada ligado ligada conectado conectada"
)
OPEN_STATES = _words(
    "open opened o off aberto aberta abierto abierta desligado desligada desconectado desconectada"
)

ALL = frozenset(UNITS).union(
    *(PER, BUS, NUMBER, FROM, TO, BRANCH, RESISTANCE, REACTANCE, SUSCEPTANCE, CONDUCTANCE),
    *(LENGTH, VOLTAGE, *POWER_FACTOR, ACTIVE, REACTIVE, APPARENT, POWER, LOAD, RATING, CURRENT),
    *(TYPE - {"tb"}, SCALE, HOURLY, DURATION, TIME, HARMLESS, RELEVANT, FILLERS),
)


def in_english(text: str) -> str:
    if not _CHINESE.search(text):
        return text
    return _TERM.sub(lambda term: f" {_ENGLISH[term[0]]} ", _UNIT_STROKE.sub(" ", text))
