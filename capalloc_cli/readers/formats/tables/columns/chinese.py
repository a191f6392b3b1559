"""Chinese headers in English words. They have no spaces, so the longest known term goes first."""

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


def in_english(text: str) -> str:
    if not _CHINESE.search(text):
        return text
    return _TERM.sub(lambda term: f" {_ENGLISH[term[0]]} ", _UNIT_STROKE.sub(" ", text))
